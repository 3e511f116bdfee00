"""From readings and awards to who earned what and who is owed what. Only `files` reads or writes anything."""
