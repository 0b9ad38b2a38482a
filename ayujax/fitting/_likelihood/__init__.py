"""How the fish were seen: likelihoods, and the rows of data that they judge."""
