"""A tiny model with random weights, as ONNX or as a BERT, and the slow way to its vectors."""

import json
import math
from pathlib import Path

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper
from safetensors.numpy import load_file, save_file

WORDS = [f"w{number}" for number in range(60)]
VOCABULARY = {word: at for at, word in enumerate(["[UNK]", "[CLS]", "[SEP]", *WORDS])}
WIDTH, LENGTH, HEADS = 24, 12, 3


def corpus(count, seed=0):
    """Every fifth text is the one before it, with another last word."""
    random, texts = np.random.default_rng(seed), []
    for at in range(count):
        words = random.choice(WORDS, random.integers(4, LENGTH - 1)).tolist()
        texts.append(" ".join(words if at % 5 < 4 else [*texts[-1].split()[:-1], words[0]]))
    return texts


def write_json(path, content):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(json.dumps(content))


def tiny_model(folder, pooling="mean_tokens", seed=0, is_bert=False):
    folder, random = Path(folder), np.random.default_rng(seed)
    tokenizer = {
        "version": "1.0",
        "truncation": {"max_length": 5, "strategy": "LongestFirst", "stride": 0},  # a red herring
        "added_tokens": [],
        "pre_tokenizer": {"type": "WhitespaceSplit"},
        "post_processor": {"type": "BertProcessing", "cls": ["[CLS]", 1], "sep": ["[SEP]", 2]},
        "model": {"type": "WordLevel", "vocab": VOCABULARY, "unk_token": "[UNK]"},
    }
    write_json(folder / "tokenizer.json", tokenizer)
    config = {"model_type": "bert", "hidden_act": "gelu", "max_position_embeddings": 32}
    write_json(
        folder / "config.json", config | {"num_hidden_layers": 2, "num_attention_heads": HEADS}
    )
    if pooling:
        kinds = {"": "Transformer", "1_Pooling": "Pooling", "2_Normalize": "Normalize"}
        modules = [{"path": at, "type": f"sentence_transformers.{it}"} for at, it in kinds.items()]
        write_json(folder / "modules.json", modules)
        write_json(folder / "1_Pooling/config.json", {f"pooling_mode_{pooling}": True})
        write_json(folder / "sentence_bert_config.json", {"max_seq_length": LENGTH})
    (_bert if is_bert else _running_sums)(folder, random)
    return str(folder.absolute())


def _running_sums(folder, random):
    """A token's state is its own vector, and a tenth of the sum of all from it on."""
    constants = {"table": random.normal(size=(len(VOCABULARY), WIDTH)), "tenth": np.array(0.1)}
    constants = {name: each.astype(np.float32) for name, each in constants.items()}
    nodes = [
        helper.make_node("Gather", ["table", "input_ids"], ["own"]),
        helper.make_node("CumSum", ["own", "axis"], ["sums"], reverse=1),
        helper.make_node("Mul", ["sums", "tenth"], ["others"]),
        helper.make_node("Add", ["own", "others"], ["last_hidden_state"]),
    ]
    inputs = [
        helper.make_tensor_value_info(name, TensorProto.INT64, ["texts", "tokens"])
        for name in ("input_ids", "attention_mask")
    ]
    output = helper.make_tensor_value_info("last_hidden_state", TensorProto.FLOAT, None)
    stored = [
        numpy_helper.from_array(it, n) for n, it in (constants | {"axis": np.array(1)}).items()
    ]
    graph = helper.make_graph(nodes, "tiny", inputs, [output], stored)
    (folder / "onnx").mkdir(exist_ok=True)
    model = helper.make_model(graph, opset_imports=[helper.make_opsetid("", 14)], ir_version=8)
    onnx.save(model, folder / "onnx/model.onnx")


def _bert(folder, random):
    sizes = {"word": len(VOCABULARY), "position": 32, "token_type": 2}
    tensors = {f"embeddings.{n}_embeddings.weight": (size, WIDTH) for n, size in sizes.items()}
    layers = {"embeddings.LayerNorm": (WIDTH,)}
    for name in ("encoder.layer.0", "encoder.layer.1"):
        for part in ("self.query", "self.key", "self.value", "output.dense"):
            layers[f"{name}.attention.{part}"] = WIDTH, WIDTH
        layers |= {f"{name}.{it}output.LayerNorm": (WIDTH,) for it in ("attention.", "")}
        layers |= {f"{name}.intermediate.dense": (40, WIDTH), f"{name}.output.dense": (WIDTH, 40)}
    for name, shape in layers.items():
        tensors |= {f"{name}.weight": shape, f"{name}.bias": shape[:1]}
    drawn = {name: random.normal(0, 0.4, it).astype(np.float32) for name, it in tensors.items()}
    save_file(drawn, folder / "model.safetensors")


def _bert_states(tensors, tokens):
    def linear(name, x):
        return tensors[f"{name}.weight"] @ x + tensors[f"{name}.bias"]

    def normed(name, x):
        name = f"{name}.LayerNorm"
        return (x - x.mean()) / x.std() * tensors[f"{name}.weight"] + tensors[f"{name}.bias"]

    def layer(name, x, states):
        heads = []
        for head in np.split(np.arange(WIDTH), HEADS):
            query = linear(f"{name}.attention.self.query", x)[head]
            keys, values = (
                np.array([linear(f"{name}.attention.self.{it}", y)[head] for y in states])
                for it in ("key", "value")
            )
            heads.append(np.average(values, 0, np.exp(keys @ query / math.sqrt(len(head)))))
        mixed = linear(f"{name}.attention.output.dense", np.concatenate(heads))
        x = normed(f"{name}.attention.output", x + mixed)
        inner = [
            y * (1 + math.erf(y / 2**0.5)) / 2 for y in linear(f"{name}.intermediate.dense", x)
        ]
        return normed(f"{name}.output", x + linear(f"{name}.output.dense", np.array(inner)))

    word, position, kind = (
        tensors[f"embeddings.{it}_embeddings.weight"].astype(float)
        for it in ("word", "position", "token_type")
    )
    states = [
        normed("embeddings", word[it] + position[at] + kind[0]) for at, it in enumerate(tokens)
    ]
    for name in ("encoder.layer.0", "encoder.layer.1"):
        states = [layer(name, each, states) for each in states]
    return np.array(states)


def plain_vectors(folder, texts, pool=lambda states: states.mean(axis=0), length=LENGTH):
    vectors, is_bert = [], Path(folder, "model.safetensors").exists()
    if not is_bert:
        table = numpy_helper.to_array(onnx.load(f"{folder}/onnx/model.onnx").graph.initializer[0])
    for text in texts:
        tokens = [1, *(VOCABULARY.get(word, 0) for word in text.split()[: length - 2]), 2]
        if is_bert:
            states = _bert_states(load_file(f"{folder}/model.safetensors"), tokens)
        else:
            own = table[tokens].astype(float)
            states = np.array([each + own[at:].sum(axis=0) / 10 for at, each in enumerate(own)])
        vectors.append(pool(states) / np.linalg.norm(pool(states)))
    return np.array(vectors)
