# Edits of files that are open, in a folder that a rename keeps locked while it waits for a large commit.
# Arguments: how many seconds, and how many lines the large file has.
end=$((SECONDS + $1)) jobs=
seq "$2" > big
for i in $(seq 24); do
  seq 3 > "f$i"
  (while [ $SECONDS -lt $end ]; do exec 3< "f$i"; echo x > "f$i@line/2"; done) & jobs+=" $!"
done
while [ $SECONDS -lt $end ]; do echo x > big@line/1; mv big o; mv o big; done
for job in $jobs; do wait "$job"; done
cat f* | sort | uniq -c | xargs
head -n 2 big | xargs
