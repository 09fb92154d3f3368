"""What may each charger be told this instant?"""
