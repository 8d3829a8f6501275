"""Methods advance a low-rank state. The time loop that drives them is in `hpclr.verbs.loop`."""
