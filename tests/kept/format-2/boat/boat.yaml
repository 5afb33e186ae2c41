track: trip
time: t
truth: [east, north]
observed: [range, bearing]
inputs: [speed, compass]
state: [east, north, current_east, current_north]
degrees: [bearing, compass]
model: boat.py
