"""The device, the precision and the processes. Start at `world.World`."""
