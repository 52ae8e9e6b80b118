"""Small graphs and covers as people save them, as the text of CSV files."""

TABLES = {
    "padded_hyperedges": """
        id,a,b,c,w
        c1,1,2,,2
        c2,2,3,4.0,3
        c3,4,5,,2
    """,
    "hyperedges_padded_with_na": """
        id,a,b,c,w
        c1,p,q,NA,2
        c2,r,s,NA,3
        c3,t,u,v,2
    """,
    "spaced_hyperedges": """
        id,members,w
        c1,p1 p2,2
        c2,p2 p3 p4,3
        c3,p4 p5,2
    """,
    "printed_hyperedges": """
        id,members,w
        c1,"[1, 2]",2
        c2,"[2.0, 3.0, 4.0]",3
        c3,"[4, 5]",2
    """,
    "reactions": """
        id,inputs,outputs,w
        r1,a;b,c,2
        r2,b,d;e,3
        r3,e,f,2
    """,
    "two_kinds_of_list": """
        id,topics,commas,semicolons
        a,x;y;z,"p,q",p;q
        b,u;v,"q,r",q;r
        c,w,"r,s",r;s
    """,
    "one_vertex_or_none": """
        id,members,w
        e1,p,3
        e2,p,2
        e3,,1
        e4,,1
    """,
    "triangle_with_float_ends": """
        id,u,v,w
        e1,1,2.0,3
        e2,2,3.0,2
        e3,3,1.0,1
    """,
    "neighbours_of_float_ids": """
        id,nb
        1.0,"2,3"
        2.0,1
        3.0,1
    """,
    "float_groups": """
        id,g,w
        a,4.0,3
        b,4.0,2
        c,5.0,1
    """,
    "mixed_groups": """
        id,g,w
        a,4,3
        b,4.0,2
        c,004,1
    """,
    "versions": """
        id,g,w
        a,1,3
        b,1.0,2
        c,1.1,1
    """,
    "close_pairs_with_float_ends": """
        u,v,distance
        1,2.0,1
        2,3.0,1
    """,
    "two_spellings": """
        id,u,v,w
        e1,Ann,Bo,2
        e2,Cy,ann.,3
    """,
    "two_unicode_forms": """
        id,u,v,w
        e1,Zo\u00eb,Bo,2
        e2,Cy,Zoe\u0308,3
    """,
    "ring_with_semicolons": """
        id,nb
        a,b;d;e
        b,a;c
        c,b;d;e
        d,c;a
        e,a;c
    """,
    "neighbours_counted_from_one": """
        id,nb
        0,"2,4"
        1,"1,3"
        2,"2,4"
        3,"3,1"
    """,
    "loops": """
        id,u,v,w
        e1,a,a,9
        e2,a,b,5
        e3,d,d,4
    """,
    "both_directions": """
        id,u,v,w
        a-b,a,b,5
        b-a,b,a,5
        b-c,b,c,3
        c-b,c,b,3
    """,
    "commented_out_edge": """
        u,v,w
        1,2,1
        2,3,1
        #3,4,1
        3,1,1
    """,
    "negated_costs": """
        id,u,v,w
        e1,a,b,-1
        e2,b,c,-2
        e3,a,c,-4
    """,
    "forbidden_job": """
        id,job,worker,w
        px,p,x,4
        py,p,y,-inf
        qy,q,y,5
        rx,r,x,-inf
        ry,r,y,-inf
    """,
    "adjacency": """
        id,a,b,c,d
        a,0,1,0,0
        b,1,0,1,0
        c,0,1,0,1
        d,0,0,1,0
    """,
    "diamond": """
        u,v,w
        1,2,1
        1,3,1
        2,4,1
        3,4,1
        2,3,1
    """,
    "hub": """
        id,u,v,w
        e1,h,a,5
        e2,h,b,4
        e3,h,c,3
        e4,a,b,2
    """,
    "colons_and_commas": """
        id,:from,:to,w
        e1,"x:Paris, France",a,5
        e2,b,"x:Paris, France",4
        e3,c,"x:Paris, France",3
    """,
    "species": """
        species,unit,amount
        10,1,50
        10,2,10
        11,2,5
        10,3,20
        11,4,60
        10,5,20
        11,5,15
        11,6,20
    """,
    "wide_amounts": """
        id,oak,elm
        p1,0.05,0.1
        p2,0.9,0
        p3,0,0.8
    """,
    "wide_counts": """
        id,oak,elm
        p1,5,10
        p2,90,3
    """,
    "padded_items": """
        id,first,second
        a,7,8.0
        b,8,
        c,9,7.0
    """,
    "items_with_a_total": """
        id,topics,w
        a,"x,y",1
        b,z,2
        Total,,3
    """,
    "items_with_units": """
        id,topics,w
        ,,kg
        a,"x,y",1
        b,z,2
        c,z,2
    """,
    "covered_lines": """
        file,line,test
        a.py,2,test_add
        a.py,3,test_add
        b.py,2,test_mul
    """,
    "links": """
        probability,source_l,id_l,source_r,id_r
        0.98,crm,1,shop,2
        0.99,crm,2,shop,3
    """,
}
