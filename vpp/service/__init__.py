"""The daemon: it joins the drivers, the planner, the controller and the stores."""
