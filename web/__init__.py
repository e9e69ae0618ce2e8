"""What the worker's and the dashboard's HTTP servers share."""
