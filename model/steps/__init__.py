"""What a start and an end do to a vehicle's state."""
