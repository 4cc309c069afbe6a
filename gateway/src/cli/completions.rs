use clap::CommandFactory;
use clap_complete::Shell;

use super::{Cli, Context, Failure, output};

/// Print a script that completes tapewell's commands and options in a shell
#[derive(clap::Args)]
#[command(after_help = "Examples:
  source <(tapewell completions bash)
  tapewell completions fish > ~/.config/fish/completions/tapewell.fish")]
pub struct Args {
    shell: Shell,
}

impl Args {
    pub fn run(self, _: &Context) -> Result<(), Failure> {
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut Cli::command(), "tapewell", &mut script);
        output::text(String::from_utf8_lossy(&script).replace('\t', "    ").trim_end());
        Ok(())
    }
}
