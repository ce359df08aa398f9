"""The ranks' process group, and what they exchange."""

import datetime as dt
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch import Tensor, nn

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

    def add_up(self, values: Tensor) -> None:
        """Replace the values by their sum over the ranks."""
        if self.size > 1:
            dist.all_reduce(values)

    def own(self, count: int) -> slice:
        """This rank's part of so many rows."""
        return slice(count * self.rank // self.size, count * (self.rank + 1) // self.size)

    def fill_in(self, rows: Tensor) -> None:
        """Give every rank all rows, of which each has computed its `own`."""
        self._exchange([rows[replace(self, rank=rank).own(len(rows))] for rank in range(self.size)])

    def copy_first(self, model: nn.Module) -> None:
        """Give every rank the weights of rank 0."""
        for tensor in model.state_dict().values() if self.size > 1 else ():
            dist.broadcast(tensor, 0)

    @torch.no_grad()
    def average_gradients(self, model: nn.Module, in_16_bits: bool = False) -> None:
        """Replace each gradient by its mean over the ranks. A table's rows can be sent `in_16_bits`.

        DDP would do this too, but takes longer over the sparse gradient of a table than a rank takes to compute it.
        """
        if self.size == 1:
            return
        tables = {module.weight for module in model.modules() if isinstance(module, nn.Embedding) and module.sparse}
        trained = [weight for weight in model.parameters() if weight.requires_grad]
        dense = [weight for weight in trained if weight not in tables]
        # A batch of users with no history leaves some filters unused.
        flat = torch.cat([(torch.zeros_like(one) if one.grad is None else one.grad).flatten() for one in dense])
        self.add_up(flat)
        for weight, total in zip(dense, flat.split([one.numel() for one in dense]), strict=True):
            weight.grad = (total / self.size).view_as(weight)
        for table in (weight for weight in trained if weight in tables):
            table.grad = self._mean_of_rows(table, torch.bfloat16 if in_16_bits else table.dtype)

    def _mean_of_rows(self, table: Tensor, kind: torch.dtype) -> Tensor:
        gradient, counts = table.grad, torch.zeros(self.size, dtype=torch.int64)
        counts[self.rank] = 0 if gradient is None else gradient._nnz()
        self.add_up(counts)
        rows = table.new_empty(int(counts.sum()), dtype=torch.int64)
        values = table.new_empty(len(rows), table.shape[1], dtype=kind)
        rows_by_rank, values_by_rank = (whole.split(counts.tolist()) for whole in (rows, values))
        if gradient is not None:
            rows_by_rank[self.rank].copy_(gradient._indices()[0])
            values_by_rank[self.rank].copy_(gradient._values())
        self._exchange(rows_by_rank)
        self._exchange(values_by_rank)
        rows, order = rows.sort(stable=True)
        rows, repeats = rows.unique_consecutive(return_counts=True)
        sums = F.embedding_bag(order, values, repeats.cumsum(0) - repeats, mode="sum").to(table.dtype)
        return torch.sparse_coo_tensor(rows[None], sums.div_(self.size), table.shape, check_invariants=False)

    def _exchange(self, parts: Sequence[Tensor]) -> None:
        """Each rank sends its part to all others."""
        if self.size > 1:
            sent = [dist.broadcast(part, rank, async_op=True) for rank, part in enumerate(parts) if len(part)]
            for sending in filter(None, sent):
                sending.wait()


@contextmanager
def init_distributed(use_gpu: bool) -> Iterator[DistributedContext]:
    """Join the ranks that torchrun started. Gloo, also on GPUs, since ranks exchange arrays in main memory too."""
    device = torch.device("cpu")
    if use_gpu:
        device = torch.device("cuda", int(os.environ["LOCAL_RANK"]) % torch.cuda.device_count())
        torch.cuda.set_device(device)
    dist.init_process_group("gloo", timeout=_TIMEOUT)
    yield DistributedContext(dist.get_rank(), dist.get_world_size(), device)
    dist.barrier()
    dist.destroy_process_group()
