package main

import "context"

// An archivedRange is the entries that have left the database for archives.
type archivedRange struct {
	through int64 // the last seq among them; 0 if there are none
	newest  int64 // their latest timestamp
}

func loadArchivedRange(db querier) (r archivedRange, err error) {
	err = db.QueryRowContext(context.Background(), `SELECT coalesce((SELECT max(last) FROM archives), 0), coalesce((SELECT newest FROM start), 0)`).Scan(&r.through, &r.newest)
	return r, err
}

// extent says what a read has covered. reachedBack is the oldest timestamp
// that it has looked at.
func (s *store) extent(ctx context.Context, sel selection, reachedBack int64) (readExtent, error) {
	extent := readExtent{Scope: sel.scope.String(), LastSeq: sel.lastSeq}
	archived := s.state.Load().archived // not the selection's: entries may have left while it was read
	if archived.through == 0 || max(reachedBack, sel.filter.from) > archived.newest {
		return extent, nil
	}
	if id, found := sel.filter.run(); found { // a run that started after the archived entries is all here
		sel = sel.where(noFilter.and(runField, id).and(eventField, "run.started"))
		sel.after = archived.through
		started, err := s.newest(ctx, sel, lastPosition, 1)
		if err != nil || len(started) > 0 {
			return extent, err
		}
	}
	extent.ArchivedThrough = archived.through
	return extent, nil
}
