"""``nss trigger``."""

from typing import Annotated, Any

from typer import Argument

from .terminal import say

USAGE = "status, arm [UNIT], disarm [UNIT], add UNIT=TARGET or remove UNIT"


def trigger(
    address: Annotated[str, Argument(help="What was given to `nss live --control`.")],
    command: Annotated[str, Argument(help="status, arm, disarm, add or remove.")] = "status",
    unit: Annotated[
        str | None, Argument(help="A unit's id; for add, UNIT=TARGET. Without it, arm and disarm act on all triggers.")
    ] = None,
) -> None:
    """Show or change the triggers of a run that is under way.

    Examples:
    nss trigger tcp://127.0.0.1:5561 status
    nss trigger tcp://127.0.0.1:5561 disarm
    nss trigger tcp://127.0.0.1:5561 add 17=openephys://127.0.0.1:5556/1
    """
    from ..acquisition.triggers.client import ask

    answer = ask(address, _request_of(command, unit))
    if not answer["ok"]:
        raise ValueError(answer["message"])
    if answer["message"]:
        say(answer["message"])
    for own in answer["triggers"]:
        say(f"Unit {own['unit_id']} to {own['target']}: {own['state']}. {own['reason']}".strip())
    if not answer["triggers"]:
        say("The run has no triggers.")
    for line in describe_pulses(answer["counts"]):
        say(line)


def describe_pulses(counts: dict[str, dict[str, int]]) -> list[str]:
    lines = []
    for target, outcomes in counts.items():
        others = "".join(f", {count} {outcome}" for outcome, count in outcomes.items() if outcome != "sent")
        lines.append(f"Triggers to {target}: {outcomes.get('sent', 0)} sent{others}.")
    return lines


def _request_of(command: str, argument: str | None) -> dict[str, Any]:
    unit, _, target = (part.strip() for part in (argument or "").partition("="))
    if argument is None and command in ("status", "arm", "disarm"):
        return {"command": command}
    if unit.isascii() and unit.isdecimal():
        if command == "add" and target:
            return {"command": command, "unit": int(unit), "target": target}
        if command in ("arm", "disarm", "remove") and not target:
            return {"command": command, "unit": int(unit)}
    given = f"{command} {argument or ''}".strip()
    raise ValueError(f"`{given}` is not a command. Write {USAGE}.")
