"""The places that a vehicle's trips end in, by online DBSCAN, and the trips between them."""
