"""The live feeds of SCADA. They hand their rows to `_scada_inbox`."""
