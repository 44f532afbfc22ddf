# Edits of files that are open, in a folder that a rename keeps locked while it waits for a large commit.
# Arguments: how many seconds, and how many lines the large file has.
seq "$2" > big
for i in $(seq 24); do seq 3 > "f$i"; done
end=$((SECONDS + $1)) jobs=
for i in $(seq 24); do
  (while exec 3< "f$i"; echo x > "f$i@line/2"; [ $SECONDS -lt $end ]; do :; done) & jobs+=" $!"
done
while echo x > big@line/1; mv big o; mv o big; [ $SECONDS -lt $end ]; do :; done
for job in $jobs; do wait "$job"; done
cat f* | sort | uniq -c | xargs
head -n 2 big | xargs
