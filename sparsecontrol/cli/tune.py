"""``sparsecontrol solve`` with devices: their strengths, or a rating if all are fixed."""

from sparsecontrol.cli.design import design_outcome
from sparsecontrol.cli.heartbeat import Heartbeat
from sparsecontrol.cli.run import Outcome, Run
from sparsecontrol.placement import tune_devices


def run_tune(run: Run) -> Outcome:
    """Find the strengths. That is one step, which a resumed run takes again."""
    model = run.model
    heartbeat = Heartbeat(run.comm, run.stop, "Finding the strengths")
    tuned = tune_devices(model.problem, model.devices, stop=heartbeat.stopped, **model.job)
    run.checkpoint.save({"control": model.unknown})
    fixed = all(device.strength is not None for device in model.devices)
    return design_outcome(run, tuned, {"method": "rating" if fixed else "tuning"})
