"""Where SCADA rows come from: a folder, a Redis stream or a replay. All go to `_scada_inbox`."""
