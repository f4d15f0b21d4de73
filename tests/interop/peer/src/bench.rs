//! Times libprio-rs for bench/peers.py. Each function returns CPU seconds, set-up left out.

use crate::{Hex, Vdaf};
use anyhow::Result;
use bitvec::slice::BitSlice;
use cpu_time::ProcessTime;
use prio::codec::{Decode, Encode};
use prio::field::{Field255, Field64};
use prio::idpf::{HashMapCache, Idpf, IdpfCache, IdpfInput, RingBufferCache};
use prio::vdaf::poplar1::{Poplar1AggregationParam as Param, Poplar1IdpfValue as Pair};
use prio::vdaf::{xof::Seed, Aggregator, Client};
use serde::Deserialize;
use std::hint::black_box;

const CTX: &[u8] = b"bench";

/// From a string to a report's bytes, with fresh randomness, `count` times.
pub fn shard(bits: usize, count: usize) -> Result<f64> {
    let vdaf = Vdaf::new(bits);
    let input = Hex(vec![0x5a; bits.div_ceil(8)]).input(bits);
    let start = ProcessTime::now();
    for _ in 0..count {
        let (public, inputs) = vdaf.shard(CTX, &input, &rand::random())?;
        black_box(public.get_encoded()?);
        for share in inputs {
            black_box(share.get_encoded()?);
        }
    }
    Ok(start.elapsed().as_secs_f64())
}

#[derive(Deserialize, Clone, Copy)]
#[serde(rename_all = "snake_case")]
pub enum Path {
    VerifyInit,
    HashMapCache,
    RingBufferCache,
    IdealCache,
}

/// The best that any cache could do: it is handed the parent before each call, and never searches.
#[derive(Clone, Copy)]
struct IdealCache(Option<([u8; 16], u8)>);

impl IdpfCache for IdealCache {
    fn get(&self, _: &BitSlice) -> Option<([u8; 16], u8)> {
        self.0
    }

    fn insert(&mut self, _: &BitSlice, node: &([u8; 16], u8)) {
        self.0 = Some(*node);
    }
}

/// One report at one aggregator, through every level of a search. `params` skips no level.
pub fn levels(path: Path, bits: usize, measurement: &Hex, params: &[Hex]) -> Result<f64> {
    let params: Result<Vec<_>, _> = params.iter().map(|p| Param::get_decoded(&p.0)).collect();
    let params = params?;
    let vdaf = Vdaf::new(bits);
    let nonce = rand::random();
    let (public, inputs) = vdaf.shard(CTX, &measurement.input(bits), &nonce)?;
    let key = Seed::<16>::get_decoded(&inputs[0].get_encoded()?[..16])?;
    let idpf = Idpf::<Pair<Field64>, Pair<Field255>>::new((), ());
    let eval = |prefix: &IdpfInput, cache: &mut dyn IdpfCache| -> Result<()> {
        black_box(idpf.eval(0, &public, &key, prefix, CTX, &nonce, cache)?);
        Ok(())
    };
    let eval_all = |cache: &mut dyn IdpfCache| -> Result<()> {
        let mut prefixes = params.iter().flat_map(Param::prefixes);
        prefixes.try_for_each(|prefix| eval(prefix, cache))
    };

    let mut parents = vec![vec![0; params[0].prefixes().len()]];
    for pair in params.windows(2) {
        let (above, level) = (pair[0].prefixes(), pair[0].level());
        let place = |p: &IdpfInput| above.binary_search(&p.prefix(level)).expect("a parent");
        parents.push(pair[1].prefixes().iter().map(place).collect());
    }
    let widest = parents.iter().map(Vec::len).max().unwrap_or(0);

    let start = ProcessTime::now();
    match path {
        Path::VerifyInit => {
            for param in &params {
                black_box(vdaf.verify_init(&[7; 32], CTX, 0, param, &nonce, &public, &inputs[0])?);
            }
        }
        Path::HashMapCache => eval_all(&mut HashMapCache::with_capacity(widest * bits))?,
        Path::RingBufferCache => eval_all(&mut RingBufferCache::new(2 * widest))?,
        Path::IdealCache => {
            let mut above = vec![IdealCache(None)];
            for (param, parents) in params.iter().zip(&parents) {
                above = parents.iter().map(|&parent| above[parent]).collect();
                for (prefix, cache) in param.prefixes().iter().zip(&mut above) {
                    eval(prefix, cache)?;
                }
            }
        }
    }
    Ok(start.elapsed().as_secs_f64())
}
