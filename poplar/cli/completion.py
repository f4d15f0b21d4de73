"""`poplar completion`: prints a shell's tab completion script."""

import click
from click.shell_completion import get_completion_class


@click.command()
@click.argument("shell", type=click.Choice(["bash", "zsh", "fish"]))
def completion(shell: str) -> None:
    """Print the tab completion script for a shell.

    \b
    bash:  eval "$(poplar completion bash)"     in ~/.bashrc
    zsh:   eval "$(poplar completion zsh)"      in ~/.zshrc
    fish:  poplar completion fish | source      in ~/.config/fish/config.fish
    """
    script = get_completion_class(shell)
    assert script is not None
    click.echo(
        script(
            click.get_current_context().find_root().command, {}, "poplar", "_POPLAR_COMPLETE"
        ).source()
    )
