"""The program of one rank."""

import ctypes
import json
import logging
import os
import platform
import time
import traceback
from dataclasses import asdict
from pathlib import Path

import torch

from intentgc.config.settings import Train
from intentgc.dataset.vocabulary import Vocabulary
from intentgc.errors import IntentGCError, TrainingDiverged
from intentgc.model.dual import DualIntentNet
from intentgc.model.folder import BEFORE_SLICE, FINAL, ModelFolder
from intentgc.node_store.store import NodeStore
from intentgc.training.distributed import DistributedContext, init_distributed
from intentgc.training.job import LOG_PREFIX, TrainingJob
from intentgc.training.loop import Trainer
from intentgc.training.second_stage import second_stage_of
from intentgc.training.warm_start import warm_start
from intentgc.utils.machine import return_freed_memory


def run_rank(job: TrainingJob, scratch: Path, threads: int) -> None:
    """Train as one rank. A failure is written to a file, because TorchDistributor loses exit codes and tracebacks."""
    rank = int(os.environ["RANK"])
    try:
        torch.set_num_threads(threads)
        keep_freed_memory()
        _send_logs_to_driver(logging.DEBUG if rank == 0 else logging.WARNING)
        with init_distributed(_use_gpu(job.config.train.device)) as context:
            train_and_save(job, scratch, context)
        if rank == 0 and job.paths:  # the other ranks need not wait for it
            return_freed_memory()
            ModelFolder(job.model).add_path_weights(second_stage_of(job, job.paths, scratch))
    except Exception as error:
        expected = isinstance(error, IntentGCError)
        failure = {
            "rank": rank,
            "time": time.time(),
            "diverged": isinstance(error, TrainingDiverged),
            "text": str(error) if expected else traceback.format_exc(),
        }
        (job.failures / f"rank-{rank}.json").write_json(failure)
        raise


def train_and_save(job: TrainingJob, scratch: Path, context: DistributedContext) -> None:
    config, vocabulary = job.config, Vocabulary.load(job.vocabulary)
    torch.manual_seed(config.seed)
    torch.set_flush_denormal(True)  # Adam's moments of rare tokens decay into denormals, which are slow
    model = DualIntentNet(config, vocabulary)
    model.low_precision = uses_bfloat16(config.train, context.device)
    warm = job.warm_start is not None and warm_start(model, config, vocabulary, ModelFolder(job.warm_start))
    since = job.warm_since if warm else None
    trained = Trainer(model, NodeStore(job.store, scratch), vocabulary, config, context, job.checkpoint, since).train()
    if context.rank == 0:
        weights = {FINAL: trained.weights, BEFORE_SLICE: trained.validation_weights}
        training = asdict(trained.progress) | {"warm": warm}
        ModelFolder(job.model).save(config, vocabulary, weights, training, awaits_paths=job.paths is not None)


def keep_freed_memory() -> None:
    """Tell glibc to keep freed blocks. By default it returns them, and every step pays for page faults again."""
    if platform.libc_ver()[0] == "glibc":
        trim_threshold, mmap_most = -1, -4  # mallopt's names for them
        libc = ctypes.CDLL(None)
        libc.mallopt(mmap_most, 0)
        libc.mallopt(trim_threshold, 2**30)


def _use_gpu(device: str) -> bool:
    present = device != "cpu" and torch.cuda.is_available()
    if device == "gpu" and not present:
        raise IntentGCError("train.device is gpu, but this rank sees none.")
    return present


def uses_bfloat16(settings: Train, device: torch.device) -> bool:
    """Whether to multiply in bfloat16. Without hardware support it is slower than float32."""
    if settings.precision != "auto":
        return False
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    return torch.cpu._is_avx512_bf16_supported()


class _RecordLine(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        fields = [record.levelno, record.getMessage(), getattr(record, "status", None)]
        print(LOG_PREFIX + json.dumps(fields), flush=True)


def _send_logs_to_driver(level: int) -> None:
    logger = logging.getLogger("intentgc")
    logger.setLevel(level)
    logger.addHandler(_RecordLine())
    logger.propagate = False
