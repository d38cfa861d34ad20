"""A GPU for machines that have none: CPU tensors that say they are on CUDA, and keep CUDA's rules."""

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

CUDA = torch.device("cuda", 0)
TAKE_INDICES_FROM_THE_CPU = {"__getitem__", "__setitem__"}
TAKE_EITHER = {"copy_", "__set__", "_has_compatible_shallow_copy_type", "expand_as", "view_as"}


class Generator(torch.Generator):
    def __new__(cls, device="cpu"):
        generator = super().__new__(cls)
        generator.on_gpu = torch.device(device).type == "cuda"
        return generator

    def __init__(self, device="cpu"):
        pass

    @property
    def device(self):
        return CUDA if self.on_gpu else torch.device("cpu")


def on_gpu(tensor):
    """The mark is on the storage, so views share it."""
    return getattr(tensor.untyped_storage(), "on_gpu", False)


def marked(result, gpu):
    for each in tree_leaves(result):
        if gpu and isinstance(each, torch.Tensor):
            each.untyped_storage().on_gpu = True
    return result


class PretendGPU(TorchFunctionMode):
    """Refuses mixed operands, a generator of the other device, and NumPy's view of a tensor on the GPU."""

    def __torch_function__(self, function, types, arguments=(), keywords=None):
        name, keywords = getattr(function, "__name__", ""), dict(keywords or {})
        tensors = [each for each in tree_leaves((arguments, keywords)) if isinstance(each, torch.Tensor)]
        gpu = any(map(on_gpu, tensors))
        if name == "__get__" and function.__self__.__name__ == "device" and gpu:
            return CUDA
        if name in ("numpy", "__array__") and gpu:
            raise TypeError("a tensor on the GPU cannot become an array")
        if name in ("to", "cpu"):
            return self.moved(name, arguments, keywords)
        if name == "_parse_to":
            return function(*arguments, **keywords)
        if keywords.get("device") is not None:
            wanted, keywords["device"] = torch.device(keywords["device"]).type == "cuda", "cpu"
            self.check_generator(keywords, wanted)
            result = function(*arguments, **keywords)
            return marked(result.clone() if name == "as_tensor" and gpu != wanted else result, wanted)
        self.check_generator(keywords, gpu)
        if name in TAKE_INDICES_FROM_THE_CPU:
            tensors = [each for each in (arguments[0], *arguments[2:]) if isinstance(each, torch.Tensor)]
        if gpu and name not in TAKE_EITHER and any(each.ndim and not on_gpu(each) for each in tensors):
            raise RuntimeError(f"{name} got tensors on both devices")
        return marked(function(*arguments, **keywords), gpu and name not in TAKE_EITHER)

    def moved(self, name, arguments, keywords):
        tensor = arguments[0]
        wanted, dtype = name == "to" and on_gpu(tensor), tensor.dtype
        for each in (*arguments[1:], *keywords.values()):
            if isinstance(each, torch.Tensor):
                wanted, dtype = on_gpu(each), each.dtype
            elif isinstance(each, torch.dtype):
                dtype = each
            elif isinstance(each, str | torch.device):
                wanted = torch.device(each).type == "cuda"
        return marked(tensor.to(dtype, copy=wanted != on_gpu(tensor)), wanted)

    def check_generator(self, keywords, gpu):
        if keywords.get("generator") is not None and keywords["generator"].device.type != ("cuda" if gpu else "cpu"):
            raise RuntimeError("the generator is of the other device")
