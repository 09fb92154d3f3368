"""What can be sold, and was it kept?"""
