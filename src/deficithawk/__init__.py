"""Upper limits that stay valid under unknown backgrounds."""
