"""The objects behind `.plot`: they gather a result's numbers and hand them to marss/plots."""
