"""Refuse, before any work, a result that cannot fit in memory."""

from __future__ import annotations

from ..limits import require_memory, shown


def require_room_for_boxes(count: int, bytes_each: int) -> None:
    fix = "Use a coarser grid or fewer ts, or tira_jax.sweep, which writes the boxes to disk"
    require_memory(count * bytes_each, f"{shown(count)} boxes", fix)
