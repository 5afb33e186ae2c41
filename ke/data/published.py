"""Where MOT20 and NCLT are published, and what they hold."""

MOT20_URL = "https://motchallenge.net/data"
MOT20_CHECKSUMS = {  # SHA-256 of each sequence's gt.txt
    "MOT20-01": "89fd0196d67a5eb6011a470dc2a49b02255403b49e8848031cdf99add8a36d9c",
    "MOT20-02": "10abe457a67d9919a9cbfe821d3619c8e6174c2b0ed7ecf4cb68c1fd6cad58de",
    "MOT20-03": "350fbc950c6dc00e3cc8a71358b3d0b8958906c8be57a7bf5fb9db34bff70f28",
    "MOT20-05": "6da1ad9a528c39203c181aa93fc492d194358c50856695a7fe17656c928f5c17",
}

NCLT_URL = "https://s3.us-east-2.amazonaws.com/nclt.perl.engin.umich.edu"
_DAYS = {
    2012: "01-08 01-15 01-22 02-02 02-04 02-05 02-12 02-18 02-19 03-17 03-25 03-31 "
    "04-29 05-11 05-26 06-15 08-04 08-20 09-28 10-28 11-04 11-16 11-17 12-01",
    2013: "01-10 02-23 04-05",
}
NCLT_DATES = [f"{year}-{day}" for year, days in _DAYS.items() for day in days.split()]
