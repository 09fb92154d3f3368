"""Who will come and go, and what else will draw?"""
