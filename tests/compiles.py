"""Count what XLA compiles."""

from contextlib import contextmanager

import jax

_events = []
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: _events.append(name))


@contextmanager
def nothing_compiled():
    start = len(_events)
    yield
    assert not [name for name in _events[start:] if "backend_compile" in name]
