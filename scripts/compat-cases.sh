# Sourced by scripts/compat: the commands whose results must not change.
# shellcheck shell=bash disable=SC2016,SC2034,SC2154 # it shares variables with scripts/compat, and each case is expanded when it runs

mkdir -p inputs/plain/{docs,vacant}
seq 700 >inputs/plain/docs/a.txt
seq 20000 >inputs/plain/docs/big.bin
: >inputs/plain/docs/empty
cp -r inputs/plain inputs/rich
ln inputs/rich/docs/a.txt inputs/rich/hard
ln -s docs/big.bin inputs/rich/soft
mkdir -p inputs/rich/one/two
echo odd >inputs/rich/one/two/$'e\e\xff b'
chmod 640 inputs/rich/hard
find inputs -exec touch -h -d @86400 {} +

# What scripts read from `img`.
reading_cases() {
    same listing '$FSCK -ldb img'
    same contents '$FSCK -ct img | md5sum'
    same strict '$FSCK --strict img'
    same rows '$LSIMG img'
    same_json rows-json '$LSIMG --json img'
    same_json info-json '$LSIMG --info --json img'
    same_json map-json '$LSIMG --map --json img'
    same_json check-json '$FSCK --json img'
    same extract '$CPOUT -r img / out || echo $?; cd out; find . -type f -exec md5sum {} + | sort'
}

for format in $("$old/mkfs" --help | grep -oE 'sfs|lard|cs1550|cs518|fisopfs|xv6' | sort -u); do
    subject=$format
    case $format in
    lard | fisopfs) tree=rich ;;
    *) tree=plain ;;
    esac
    export FORMAT=$format TREE=$tree

    same empty-image '$MKFS -t $FORMAT --owner 1:2 new; md5sum new'
    same specs '$MKFS -t $FORMAT --owner 1:2 new /d/a:plain/docs/a.txt /d/e /f/; md5sum new'
    same from-tree '$MKFS -t $FORMAT --owner 1:2 new -d $TREE; md5sum new'
    same from-tar 'tar -C $TREE -czf t .; $MKFS -t $FORMAT --owner 1:2 new -d t; md5sum new'
    for seed in 1 7 4000000000; do
        same seeded "\$MKFS -t \$FORMAT --owner 1:2 -s $seed new -d \$TREE; md5sum new"
    done

    for layout in -q -s5; do
        rm -f inputs/img
        "$old/mkfs" -q -t "$format" "$layout" inputs/img -d "inputs/$tree"
        holds opens-whole '$FSCK --strict img; $CPOUT -r img / out; diff -r --no-dereference $TREE out'
        holds takes-writes '$CPIN img plain/docs/a.txt /docs/new; $RMIMG img /docs/big.bin; $FSCK --strict img'
        reading_cases
    done

    same tree '$LSIMG --tree img'
    same_json stat-json '$LSIMG --stat --json img /docs/a.txt'
    same_json explain-json 'for offset in 0 17 4120 9000; do $LSIMG img --json --explain $offset; done'
    same stdout '$CPOUT img /docs/a.txt /docs/empty -'
    same tar '$CPOUT --tar img | md5sum'
    same extracted-metadata '$CPOUT -r img /docs out; cd out; stat -c "%n %a %h" *'
    same append '$MKFS -a img /docs/more:plain/docs/a.txt; md5sum img'
    same copy-in '$CPIN img plain/docs/a.txt /docs/big.bin; echo | $CPIN img - /new/f; md5sum img'
    same remove '$RMIMG -r img /docs; $RMIMG -f img /never; md5sum img'
    same convert '$MKFS -t lard --owner 1:2 new -d img; md5sum new'
    same diff 'cp img other; $RMIMG other /docs/a.txt; echo | $CPIN other - /docs/empty; $LSIMG img --diff other'
    same_json diff-json 'cp img other; $RMIMG -r other /docs; $LSIMG img --diff other --json'
done

subject=
rm inputs/img
"$old/mkfs" -q -t lard inputs/img -d inputs/rich
while read -r command; do
    same exit-code "$command >/dev/null"
done <<'END'
$MKFS
$MKFS --nonsense new
$MKFS -t nonsense new
$MKFS new relative
$MKFS new /a /a
$MKFS new /a:missing
$MKFS new -d rich
$MKFS new -d rich --skip-unsupported
$MKFS -t lard --size 32K new -d rich
$MKFS plain/docs/a.txt
$MKFS -a missing
$MKFS img /replaces/another/format
$MKFS new "$PWD/plain/docs/a.txt"
$FSCK
$FSCK -A
$FSCK missing
$FSCK plain/docs/a.txt
$FSCK --type sfs img
$FSCK -t sfs img
$FSCK -r img
$LSIMG
$LSIMG img /missing
$LSIMG img --explain 999999999
$LSIMG img --diff img
$CPIN img
$CPIN img missing /
$CPIN img plain /
$CPIN img plain/docs/a.txt ::
$CPIN img img /self
$CPOUT img
$CPOUT img /missing out
$CPOUT img /docs out
$CPOUT -r img / -
$RMIMG img
$RMIMG img /docs
$RMIMG img /missing
$RMIMG -r img /
$RMIMG -f img '/docs/*' && $LSIMG img /docs/a.txt
$MOUNT
$MOUNT img missing
$MOUNT missing plain/vacant
$MOUNT -o nonsense img plain/vacant
END

# Each of these has its reason in compat-corrections.txt.
same pax-newline 'd=s/$(printf "directory-%02d/" {1..8}); mkdir -p $d; touch "$d"{a$'"'\n'"'1,a$'"'\n'"'2}
    tar --format=posix -C s -cf t .; $MKFS -q -t lard new -d t; $LSIMG new | grep -c ^f'
same pax-global 'tar --format=posix --pax-option=uid=77 -C plain/docs -cf t empty
    $MKFS -q -t lard new -d t; $LSIMG new | cut -f4'
same pax-sparse 'truncate -s 1M f; tar --format=posix --sparse -cf t f; $MKFS -q -t lard new -d t'
same labelled-tar 'tar -V label -C plain -cf t docs; $MKFS -q -t lard new -d t; $LSIMG new | cut -f8'
same padded-gzip '{ tar -C plain -czf - docs; head -c 999 /dev/zero; } >t; $MKFS -q new -d t'
same tar-link-target 'mkdir s; ln -s "/./$(printf %097d 0)//" s/l; $MKFS -q -t lard new -d s
    $CPOUT --tar new | tar -xf -; readlink l'
same tar-destination '$CPOUT --tar img out.tar >/dev/null'
same packed-image 'gzip img; $FSCK img.gz'
same piped-image '$LSIMG - <img'
same padded-image '$MKFS -q -t fisopfs new -d plain; echo more >>new; $LSIMG new'
same converted-line-ends '$MKFS -q new -d plain; sed -i "s/\$/\r/" new; $FSCK -r new'
same wildcard '$CPOUT img "/docs/*.txt" -'
same format-capitals '$MKFS -q -t LARD new'

# A driver's bug makes one thing wrong in every file.
export POKE='poke() { printf "$1" | dd of=new bs=1 seek="$2" conv=notrunc status=none; }'
while read -r subject specs bytes offsets; do
    [[ $subject != xv6* || $("$old/mkfs" --help) == *xv6* ]] || continue
    make="$POKE; \$MKFS -q -t ${subject%/*} --owner 1:2 new $specs; for at in $offsets; do poke '$bytes' \$at; done"
    same systematic-listing "$make; \$FSCK -l new"
    same systematic-findings "$make; \$FSCK --json new | jq -c '.status, (.findings[] | [.code, .path, .offset])'"
    same systematic-rows "$make; \$LSIMG new"
done <<'END'
sfs/empty-for-end /{a,b,c} \377\377 74 138 202
sfs/sizes-lowered /{a,b,c}:plain/docs/a.txt \1 77 141 205
sfs/sizes-raised /{a,b,c}:plain/docs/a.txt \40 77 141 205
lard/sizes-raised /{a,b,c}:plain/docs/a.txt \40 570 602 634
cs1550/sizes-raised /d/{a,b,c}:plain/docs/a.txt \40 530 559 588
fisopfs/no-type-bits /{a,b,c}:plain/docs/a.txt \1 8713 8969 9225
xv6:riscv/no-indirect-pointer /{a,b,c}:plain/docs/big.bin \0\0 33980 34044 34108
END

if [[ -n $corpus ]]; then
    while IFS= read -rd '' packed; do
        subject=${packed#"$corpus"/}
        rm inputs/img
        gzip -dc "$packed" | dd of=inputs/img conv=sparse iflag=fullblock bs=4096 status=none
        reading_cases
        [[ $packed != */damaged/* ]] || same repair '$FSCK -r img || echo $?; $FSCK -ld img'
    done < <(find "$corpus" -name '*.img.gz' -print0 | sort -z)
fi
