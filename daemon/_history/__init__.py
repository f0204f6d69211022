"""The history in the daemon: feeding the store, answering queries, data quality, and saving what is learnt."""
