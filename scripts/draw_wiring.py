"""Prints the wiring table as the Mermaid diagram in docs/architecture.md."""

from cleann_backend.stages.wiring import INPUT, wiring


def diagram(denoise: bool) -> str:
    makers, lines = {INPUT: "input([input])"}, ["flowchart LR"]
    for step in wiring(denoise):
        tensors = step.inputs.values()
        for maker in dict.fromkeys(makers[tensor] for tensor in tensors):
            carried = ", ".join(tensor for tensor in tensors if makers[tensor] == maker)
            lines.append(f"  {maker} -- {carried} --> {step.stage}")
        makers |= dict.fromkeys(step.outputs, step.stage)
    return "\n".join([*lines, f"  {step.stage} --> outputs([outputs])"])


if __name__ == "__main__":
    print(diagram(denoise=False), diagram(denoise=True), sep="\n\n")
