"""The objects behind `.plot`: they gather the numbers, and hand them to display/plots."""
