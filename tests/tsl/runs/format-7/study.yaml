base: {data: macro}
grid: {model: [naive, ses]}
