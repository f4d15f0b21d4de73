//! A client and an aggregator built on libprio-rs, sharing no code with Poplar.
//!
//! Each line of standard input is one JSON command, and gets one line of JSON in answer:
//! `{"ok": ...}` or `{"error": "..."}`. Byte strings are hex.

mod aggregator;
mod bench;
mod dap;

use anyhow::{Context, Result};
use prio::codec::Encode;
use prio::idpf::IdpfInput;
use prio::vdaf::{poplar1::Poplar1, test_utils::TestVectorClient, xof::XofTurboShake128};
use serde::{Deserialize, Serialize};
use serde_json::{json, Value};

type Vdaf = Poplar1<XofTurboShake128, 32>;

#[derive(Clone, Deserialize, Serialize)]
struct Hex(#[serde(with = "hex")] Vec<u8>);

impl Hex {
    fn of(message: &impl Encode) -> Result<Self> {
        Ok(Hex(message.get_encoded()?))
    }

    fn array<const N: usize>(&self) -> Result<[u8; N]> {
        Ok(self.0.as_slice().try_into()?)
    }

    fn input(&self, bits: usize) -> IdpfInput {
        IdpfInput::from_bytes(&self.0).prefix(bits - 1)
    }
}

/// One aggregator's part of a report.
#[derive(Deserialize, Serialize)]
struct Share {
    nonce: Hex,
    public_share: Hex,
    input_share: Hex,
}

#[derive(Deserialize)]
#[serde(tag = "command", rename_all = "snake_case")]
enum Command {
    Shard {
        bits: usize,
        ctx: Hex,
        measurement: Hex,
        nonce: Hex,
        rand: Hex,
    },
    Seal {
        task: dap::Task,
        config_lists: [Hex; 2],
        measurement: Hex,
        time: u64,
    },
    Open {
        task: dap::Task,
        agg_id: usize,
        secret: Hex,
        report: Hex,
    },
    Start(aggregator::Setup),
    Sketch {
        param: Hex,
    },
    Check {
        peer: Hex,
    },
    Finish {
        peer: Hex,
    },
    Unshard {
        peer: Hex,
    },
    TimeShard {
        bits: usize,
        count: usize,
    },
    TimeLevels {
        path: bench::Path,
        bits: usize,
        measurement: Hex,
        params: Vec<Hex>,
    },
}

fn run(line: &str, slot: &mut Option<aggregator::Aggregator>) -> Result<Value> {
    let started = slot.as_mut().context("no batch was started");
    Ok(match serde_json::from_str(line)? {
        Command::Shard {
            bits,
            ctx,
            measurement,
            nonce,
            rand,
        } => {
            let (public, inputs) = TestVectorClient::shard_with_random(
                &Vdaf::new(bits),
                &ctx.0,
                &measurement.input(bits),
                &nonce.array()?,
                &rand.array::<128>()?,
            )?;
            json!([
                Hex::of(&public)?,
                Hex::of(&inputs[0])?,
                Hex::of(&inputs[1])?
            ])
        }
        Command::Seal {
            task,
            config_lists,
            measurement,
            time,
        } => json!(task.seal(&config_lists, &measurement, time)?),
        Command::Open {
            task,
            agg_id,
            secret,
            report,
        } => json!(task.open(agg_id, &secret.0, &report.0)?),
        Command::Start(setup) => {
            *slot = Some(aggregator::Aggregator::new(setup)?);
            Value::Null
        }
        Command::Sketch { param } => json!(started?.sketch(&param.0)?),
        Command::Check { peer } => json!(started?.check(&peer.0)?),
        Command::Finish { peer } => json!(started?.finish(&peer.0)?),
        Command::Unshard { peer } => json!(started?.unshard(&peer.0)?),
        Command::TimeShard { bits, count } => json!(bench::shard(bits, count)?),
        Command::TimeLevels {
            path,
            bits,
            measurement,
            params,
        } => json!(bench::levels(path, bits, &measurement, &params)?),
    })
}

fn main() -> Result<()> {
    let mut aggregator = None;
    for line in std::io::stdin().lines() {
        match run(&line?, &mut aggregator) {
            Ok(value) => println!("{}", json!({ "ok": value })),
            Err(error) => println!("{}", json!({ "error": format!("{error:#}") })),
        }
    }
    Ok(())
}
