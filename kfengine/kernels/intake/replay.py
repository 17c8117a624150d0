"""Running a row's events again after a change among them, and keeping the marks that such runs start from."""

from kfengine.kernels.common.cursor import Cursor
from kfengine.kernels.common.events import NO_TIME
from kfengine.kernels.common.layout import OK
from kfengine.kernels.common.memory import address_of, move, same
from kfengine.kernels.intake.row import Row, mark_before, move_items
from kfengine.kernels.jit import Floats, Vector, kernel, long_entry
from kfengine.kernels.linear.run import step
from kfengine.kernels.linear.state import load_state, save_state

# In place of a status: the state came out as it was before the change, so all later ones are right already.
REJOINED = -1


@kernel
def enter(c: Cursor, row: Row, state: Floats) -> None:
    load_state(c, state)
    c.origin = 0 if row.start == NO_TIME else row.start


@kernel
def mark(c: Cursor, row: Row, last: int, position: int) -> bool:
    """Keep the cursor's state as a new mark after mark `last`, if no other is near and there is room."""
    count, following = row.mark_count, last + 1
    if position - row.marked[last] < row.stride or count == len(row.marks):
        return False
    if following < count and row.marked[following] - position < row.stride:
        return False
    move_items(row.marks, following, following + 1, count - following)
    move_items(row.marked, following, following + 1, count - following)
    row.marked[following] = position
    row.mark_count += 1
    save_state(c, row.marks[following])
    return True


@long_entry
def replay(
    c: Cursor, row: Row, state: Vector, start: int, stop: int, focus: int, output: Vector, may_rejoin: bool
) -> tuple[int, int]:
    """Take `state` through the events from `start` to `stop`, renewing the marks on the way.

    The event at `focus` reports to `output`, if that is not empty. Returns the position reached and a status.

    A filter forgets. So some way past a change, its state is again what it was, to the last bit. With
    `may_rejoin`, the run ends at the first mark after `focus` where that is so.
    """
    enter(c, row, state)
    last, position, status = mark_before(row, start), start, OK
    last += mark(c, row, last, start)
    while position < stop and status == OK:
        event = row.events[position]
        now = row.events[position - 1].time if position else row.before
        own = output if position == focus and len(output) else c.unreported
        status = step(
            c,
            event.time if now == NO_TIME else now,
            event.time,
            event.kind,
            event.sensor,
            row.pool[event.offset :],
            own,
        )
        if status != OK:
            break
        position += 1
        if last + 1 < row.mark_count and row.marked[last + 1] == position:
            last += 1
            save_state(c, state)
            size = 8 * len(state)
            if may_rejoin and position > focus and same(address_of(state), address_of(row.marks[last]), size):
                status = REJOINED
            move(address_of(state), address_of(row.marks[last]), size)
        elif position < row.length:
            last += mark(c, row, last, position)
    save_state(c, state)
    return position, status
