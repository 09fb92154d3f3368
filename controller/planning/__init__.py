"""What is the best profile in the model?"""
