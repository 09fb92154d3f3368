"""What is installed, and what does it cost?"""
