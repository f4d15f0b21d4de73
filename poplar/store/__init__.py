"""An aggregator's data folder: its database, record files and journal."""
