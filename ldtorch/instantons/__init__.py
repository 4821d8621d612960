"""The cheapest control that brings an observable to a value."""
