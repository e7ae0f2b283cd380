"""What a damaged file might hold in place of any field."""

import torch

WRONG = [
    None,
    -1,
    "text",
    [],
    torch.tensor(1),
    *(
        torch.full(shape, value)
        for shape in ((8, 8), (1, 16), (3, 8))
        for value in (-7, 2**40, torch.nan)
    ),
    torch.zeros(8, 8).to_sparse(),
    torch.zeros(8, 8, dtype=torch.complex64),
    torch.zeros(1, 1, dtype=torch.int32).expand(8, 2**40),
]
