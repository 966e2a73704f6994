"""What the formats are built from: their interface, folder patterns, class lists and shapes. Start at `interface`."""
