"""What `prepare` must tell the user, gathered as it goes."""

from dataclasses import dataclass, field


@dataclass
class Findings:
    skipped: list[dict[str, str]] = field(default_factory=list)
    resized: list[str] = field(default_factory=list)
    leaks: list[dict[str, str]] = field(default_factory=list)  # scored frames with a relative in the train split
    notes: list[str] = field(default_factory=list)

    def skip(self, file: str, reason: str) -> None:
        self.skipped.append({"file": file, "reason": reason})

    def first_skips(self) -> str:
        """A few of the skipped files, to explain why nothing is left."""
        by_reason = {skip["reason"]: skip["file"] for skip in reversed(self.skipped)}
        examples = "; ".join(f"{file}: {reason}" for reason, file in list(by_reason.items())[:3])
        return f"{len(self.skipped)} skipped, such as {examples}"
