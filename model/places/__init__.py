"""Online DBSCAN: the places that a vehicle's trips end in."""
