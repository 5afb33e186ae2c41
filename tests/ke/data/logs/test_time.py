"""The same instants give the same steps, however they are written."""

import numpy as np
import pandas as pd
import pytest

from ke.errors import InputError
from tests.own_logs import assert_same, of_file, of_table, parts, simulated

LOG = simulated()
TENTHS = of_table(LOG.assign(t=LOG.t / 10))
DATES = pd.Timestamp("2024-01-31 23:59:58") + pd.to_timedelta(LOG.t * 100, "ms")
NOON = DATES - pd.Timedelta(hours=11)
SPELLED = {
    "summed floats": np.tile(np.full(30, 0.1).cumsum(), 10),
    "epoch floats": 1.7e9 + LOG.t / 10,
    "ISO": DATES.dt.strftime("%Y-%m-%dT%H:%M:%S.%fZ"),
    "some fractions": DATES.map(str),
    "day first": DATES.dt.strftime("%d/%m/%Y %H:%M:%S.%f"),
    "month first": DATES.dt.strftime("%m/%d/%y %I:%M:%S.%f %p"),
    "either first": (NOON + pd.Timedelta(days=3)).dt.strftime("%d/%m/%Y %I:%M:%S.%f %p"),
    "dots": DATES.dt.strftime("%d.%m.%Y %H:%M:%S,%f"),
    "month's name": DATES.dt.strftime("%d %b %Y %H:%M:%S.%f CET"),
    "two zones": DATES.dt.strftime("%Y/%m/%d %H:%M:%S.%f+01:00").where(
        LOG.t < 9, (DATES - pd.Timedelta(hours=4.5)).dt.strftime("%Y/%m/%d %H:%M:%S.%f-03:30")
    ),
    "time of day": NOON.dt.strftime("%H:%M:%S.%f"),
    "minutes": (NOON + pd.Timedelta(minutes=5)).dt.strftime("%M:%S.%f"),
    "durations": pd.to_timedelta(LOG.t * 100, "ms").map(str),
}


@pytest.mark.parametrize("name", SPELLED)
def test_a_spelling(name, tmp_path):
    assert_same(of_file(tmp_path, LOG.assign(t=SPELLED[name]).to_csv(index=False)), TENTHS)


@pytest.mark.parametrize(
    ("time", "unit"),
    [
        (DATES, None),
        (DATES.dt.tz_localize("UTC"), None),
        (DATES.dt.to_pydatetime(), None),
        (NOON.dt.time, None),
        (DATES - DATES[0], None),
        ((LOG.t / 10 + 500).astype("float32"), None),
        (LOG.t * 100, "ms"),
        (1_700_000_000_123_456_789 + LOG.t * 10**8, "ns"),
        (((1.7e9 + LOG.t / 10) * 1e9).astype("int64"), "ns"),
        ((45000 + LOG.t / 864000).round(10), "days"),
    ],
)
def test_a_type_or_a_unit(time, unit):
    assert_same(of_table(LOG.assign(t=time), time_unit=unit), TENTHS)


def test_nanoseconds_without_a_unit_keep_their_step_and_give_plain_velocities():
    benchmark, plain = of_table(LOG.assign(t=1_700_000_000_000_000_001 + LOG.t * 10**9)), of_table(LOG)
    assert (benchmark.system.dt, benchmark.system.timed, benchmark.system.F) == (1e9, False, plain.system.F)
    assert benchmark.splits.train.states.equal(plain.splits.train.states)
    assert "per step" in benchmark.splits.note


def test_dates_without_separators_are_dates():
    dates = pd.Timestamp("2024-01-31 23:59:50") + pd.to_timedelta(LOG.t, "s")
    assert_same(of_table(LOG.assign(t=dates.dt.strftime("%Y%m%d%H%M%S").astype(int))), of_table(LOG))


@pytest.mark.parametrize("start", [0, 1.7e9])
def test_a_rate_that_the_decimals_cannot_hold_is_even(start):
    assert_same(of_table(LOG.assign(t=(start + LOG.t / 30).round(3))), of_table(LOG.assign(t=LOG.t / 30)))


def test_real_jitter_is_kept():
    spans = np.random.default_rng(0).integers(99, 102, (10, 30))
    benchmark = of_table(LOG.assign(t=1.7e9 + spans.cumsum(1).ravel() / 1000))
    assert benchmark.system.timed and benchmark.system.dt == 0.1
    assert benchmark.splits.train.dt[:30].tolist() == [0.1, *(spans[0, 1:] / 1000)]


def test_the_step_is_found_when_most_rows_were_dropped():
    log = simulated(rows=100).sample(frac=0.35, random_state=0)
    benchmark = of_table(log.assign(t=log.t / 4))
    assert benchmark.system.timed and benchmark.system.dt == 0.25


def test_a_pause_starts_a_new_track():
    benchmark = of_table(LOG.assign(t=LOG.t + 86400.5 * (LOG.t >= 12)))
    assert [part.lengths.tolist() for part in parts(benchmark)] == [[12, 18] * count for count in (6, 2, 2)]
    assert not benchmark.system.timed and "10 pauses" in benchmark.splits.note


def test_ambiguous_dates_need_their_order():
    dates = pd.Timestamp("2024-02-01 23:59:50") + pd.to_timedelta(LOG.t, "s")
    log = LOG.assign(t=dates.dt.strftime("%d/%m/%Y %H:%M:%S"))
    with pytest.raises(InputError, match=r"row 11, column t: '02/02/2024 00:00:00' .*`date_order`"):
        of_table(log).load()
    assert_same(of_table(log, date_order="dmy"), of_table(LOG))


@pytest.mark.parametrize(
    ("time", "message"),
    [
        (DATES.dt.strftime("%H:%M:%S.%f"), "clock had started again"),
        (DATES.map(str).where(LOG.t != 3, "2024-02-30 10:00:00"), "row 4, column t: '2024-02-30"),
        (DATES.map(str).where(LOG.t != 3, "soon"), "row 4, column t: 'soon'"),
        (DATES.map(str).where(LOG.t != 3, "2024-01-31 10:00:00+01:00"), "needs an offset"),
        (DATES.where(LOG.t != 3), "row 4, column t: an empty cell is no time"),
        (DATES.dt.strftime("%Y-%m-%d %H:%M"), "row 2, column t: .* also the time of row 1.*rounded"),
        (LOG.t.where(LOG.t != 3, np.inf), "row 4, column t: 'inf' is no time"),
    ],
)
def test_unusable_times(time, message):
    with pytest.raises(InputError, match=message):
        of_table(LOG.assign(t=time)).load()
