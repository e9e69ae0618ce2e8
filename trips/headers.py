COLUMNS = ("vehicle_id",)
