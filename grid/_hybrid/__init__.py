"""Every bus on every frame, from a few PMUs and SCADA. Read `tracker` first."""
