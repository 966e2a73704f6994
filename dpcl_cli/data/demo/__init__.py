"""The demo's generated streets. Start at `domains.write_demo`."""
