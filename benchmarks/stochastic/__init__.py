"""The speed and accuracy of the models of individual growth."""
