"""From readings and awards to who earned what and who is owed what. It reads no file and no clock."""
