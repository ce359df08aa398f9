"""The process group of DDP's ranks."""

import datetime as dt
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import torch
import torch.distributed as dist
from torch import nn

_TIMEOUT = dt.timedelta(minutes=15)  # a rank that dies is noticed at once; this is for one that hangs


@dataclass(frozen=True)
class DistributedContext:
    rank: int = 0
    size: int = 1
    device: torch.device = torch.device("cpu")  # noqa: RUF009

    def broadcast(self, value: float) -> float:
        """Rank 0's value, so that all ranks take the same decision."""
        if self.size == 1:
            return value
        shared = torch.tensor(value, dtype=torch.float64)
        dist.broadcast(shared, 0)
        return shared.item()

    def wrap(self, model: nn.Module) -> nn.Module:
        """Wrap the model in DDP, which copies rank 0's weights and averages gradients over the ranks."""
        if self.size == 1:
            return model
        # A batch of users with no history leaves some filters unused.
        return nn.parallel.DistributedDataParallel(model, broadcast_buffers=False, find_unused_parameters=True)


@contextmanager
def init_distributed(use_gpu: bool) -> Iterator[DistributedContext]:
    """Join the ranks that torchrun started. Gloo, also on GPUs, since NCCL cannot reduce sparse gradients."""
    device = torch.device("cpu")
    if use_gpu:
        device = torch.device("cuda", int(os.environ["LOCAL_RANK"]) % torch.cuda.device_count())
        torch.cuda.set_device(device)
    dist.init_process_group("gloo", timeout=_TIMEOUT)
    yield DistributedContext(dist.get_rank(), dist.get_world_size(), device)
    dist.barrier()
    dist.destroy_process_group()
