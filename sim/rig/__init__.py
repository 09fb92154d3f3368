"""Hardware in the loop: virtual chargers, and scenarios that run them against a controller."""
