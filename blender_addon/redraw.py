"""Tags the parts of the window that the add-on draws in."""

import bpy


def viewport_areas() -> list[bpy.types.Area]:
    """Return the 3D viewports of all windows."""
    windows = bpy.context.window_manager.windows
    return [area for window in windows for area in window.screen.areas if area.type == "VIEW_3D"]


def redraw_viewports() -> None:
    """Tag every 3D viewport for a redraw, but not its sidebar."""
    _redraw("WINDOW")


def redraw_panels() -> None:
    """Tag the sidebar of every 3D viewport for a redraw."""
    _redraw("UI")


def _redraw(region_type: str) -> None:
    for area in viewport_areas():
        for region in area.regions:
            if region.type == region_type:
                region.tag_redraw()
