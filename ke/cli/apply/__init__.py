"""`apply`: a fitted filter over a log of measurements."""
