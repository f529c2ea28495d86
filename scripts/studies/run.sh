#!/bin/sh
# Run the studies of docs/studies.md into the folder $1, which lets them resume; then fill the page.
set -e
folder=${1:?give a folder for the checkpoints}
mkdir -p "$folder"
study() { saved=$1; shift; jaxsurv simulate "$@" --checkpoint "$folder/$saved" >/dev/null; }

for name in lee-rmst lee-rmst-1000 lee-solvers conner-rmtl conner-rmtl-regression \
    pavlic-age pavlic-grouped pavlic-exponential pavlic-observed \
    nguyen-hazard nguyen-intervals nguyen-partial-year g-formula; do
    study $name $name
done
study lee-bootstrap lee-rmst-bootstrap --where exposed=0.8 --where censored=0.5
study lee-sensitivity lee-sensitivity --replicates 250
study conner-tables conner-rmst --where hazards=proportional --where n=1000 --methods ipw_km,pseudo,ipcw
study conner-untuned conner-rmst-untuned
study conner-coverage conner-rmst --where n=500,1000 --where effect=1.5 --replicates 3000 \
    --methods ipw_km,ipw_km_uncorrected,ipw_km_classic
study conner-lifetime conner-lifetime --where n=1000 --where truncated=0.8 --replicates 1000 --batch-size 2
for name in pavlic-continuous pavlic-complete pavlic-tests pavlic-stratified pavlic-strata; do
    study $name $name --replicates 1000
done
study nguyen-dose nguyen-dose --replicates 400
study gong gong-schaubel --batch-size 10
study assumptions assumptions --batch-size 10
python "$(dirname "$0")/assumptions.py" "$folder/assumptions"
python "$(dirname "$0")/tables.py" "$folder"
