"""Turn what bedside monitors send into streams. docs/hl7.md states the rules for its users.

`feeding` takes each message. `placing` finds its samples' place on the time axis, and `occupancy`
whose they are, also when the record system reports a bed late. `splitting` parts a recording
in which the patient changed, and `demo_bed` plays a synthetic bed.
"""
