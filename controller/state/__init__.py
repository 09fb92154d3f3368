"""What is true now, given messages that may be late or wrong?"""
