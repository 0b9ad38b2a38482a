"""The stocks on which a policy is solved, and where a visit or a catastrophe takes each of them."""
