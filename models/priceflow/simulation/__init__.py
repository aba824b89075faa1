"""The closed loop: the plant ẋ = Bλ + p under a controller."""
