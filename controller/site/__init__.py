"""What a site is: its settings, circuits, sessions and messages."""
